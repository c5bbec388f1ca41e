//! The rows of the PCE's tables.
