//! The command lines of the three programs.

mod decode;
