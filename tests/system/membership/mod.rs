//! IGMP and MLD, with the kernel as host and as snooper.
