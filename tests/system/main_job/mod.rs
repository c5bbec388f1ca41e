//! A host joins, the PCE sends a tree, the kernel delivers.
