//! This router's part of the domain: ports, adjacencies and BIFTs, as the kernel's links allow.
