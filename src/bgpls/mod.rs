//! BGP-LS (RFC 7752) with the BIER-TE extensions of draft-ietf-bier-bgp-ls-bier-te-ext.

pub mod advert;
