//! A whole domain in network namespaces.
