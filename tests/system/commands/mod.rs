//! `bierctl`, and the daemons' command lines.

mod lab;
