//! Both daemons against scripted PCEP peers.
