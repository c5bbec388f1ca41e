//! Links, addresses, routes, neighbours and bridge snooping tables, from the kernel.
