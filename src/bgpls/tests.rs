//! The speaker against bytes written out from the specifications.
