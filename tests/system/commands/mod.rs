//! `bierctl`, and the daemons' command lines.

mod lab;
mod manual;
mod verbs;
