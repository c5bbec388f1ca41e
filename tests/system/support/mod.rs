//! Labs, sockets and captures for the tests.
