//! Traffic through both forwarders.
