//! The event loop's end of the echo thread, which starts when there is first an echo to send.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::Notify;

use crate::forward::Echoer;
use crate::model::echo::{EchoPlan, EchoReport};
use crate::model::tables::ForwardError;

#[derive(Default)]
pub struct Echoes {
    echoer: Option<Result<Echoer, ForwardError>>,
    news: Arc<Notify>,
}

impl Echoes {
    pub fn set_plan(&mut self, plan: EchoPlan) {
        let news = self.news.clone();
        let start = || Echoer::start(move || news.notify_one());
        if let Ok(echoer) = self.echoer.get_or_insert_with(start) {
            echoer.set_plan(plan);
        }
    }

    /// Cancelling this loses nothing.
    pub async fn next(&self) -> BTreeMap<u32, EchoReport> {
        self.news.notified().await;
        let echoer = self.echoer.iter().flatten();
        echoer.flat_map(Echoer::take_reports).collect()
    }

    pub fn problem(&self) -> Option<String> {
        match self.echoer.as_ref()? {
            Ok(echoer) => echoer.problem(),
            Err(error) => Some(format!("No echo is sent: {error}. Restart bierd.")),
        }
    }
}
