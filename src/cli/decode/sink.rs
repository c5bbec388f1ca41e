//! Where the decoders put their records.

use anyhow::Result;
use serde_json::Value;

/// Takes each thing that is decoded.
pub type Sink<'a> = &'a mut dyn FnMut(Value) -> Result<()>;
