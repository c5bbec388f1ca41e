//! The router side of IGMP and MLD.
