//! Requests to the kernel, with its refusals as `io::Error`.

use std::io;

use futures_util::StreamExt;
use netlink_packet_route::RouteNetlinkMessage;
use rtnetlink::packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
};

/// How often a dump is begun before it is left for later.
const DUMP_ATTEMPTS: usize = 20;

pub struct Requests(rtnetlink::Handle);

impl Requests {
    pub fn open() -> io::Result<Self> {
        // Strict checking is what makes the kernel filter dumps.
        let (connection, handle, _) = rtnetlink::new_connection_with_strict_check()?;
        tokio::spawn(connection);
        Ok(Self(handle))
    }

    /// Asks for one object. `None` if the kernel answers with one of the errors in `absent`.
    pub async fn get(
        &mut self,
        request: RouteNetlinkMessage,
        absent: &[i32],
    ) -> io::Result<Option<RouteNetlinkMessage>> {
        // The acknowledgement ends the wait even if the answer cannot be decoded.
        let is_absent =
            |error: &io::Error| error.raw_os_error().is_some_and(|it| absent.contains(&it));
        match self.send(request, NLM_F_ACK).await {
            Ok(answers) if answers.is_empty() => {
                Err(io::Error::other("its answer could not be decoded"))
            }
            Ok(mut answers) => Ok(answers.pop()),
            Err(error) if is_absent(&error) => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub async fn change(&mut self, request: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.send(request, NLM_F_ACK | flags).await.map(drop)
    }

    /// A dump that no change interrupted.
    pub async fn dump(
        &mut self,
        request: RouteNetlinkMessage,
    ) -> io::Result<Vec<RouteNetlinkMessage>> {
        for _ in 1..DUMP_ATTEMPTS {
            match self.send(request.clone(), NLM_F_DUMP).await {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                outcome => return outcome,
            }
        }
        self.send(request, NLM_F_DUMP).await
    }

    async fn send(
        &mut self,
        request: RouteNetlinkMessage,
        flags: u16,
    ) -> io::Result<Vec<RouteNetlinkMessage>> {
        let mut request = NetlinkMessage::from(request);
        request.header.flags = NLM_F_REQUEST | flags;
        let mut responses = self.0.request(request).map_err(io::Error::other)?;
        let (mut answers, mut interrupted) = (Vec::new(), false);
        while let Some(response) = responses.next().await {
            interrupted |= response.header.flags & NLM_F_DUMP_INTR != 0;
            match response.payload {
                NetlinkPayload::InnerMessage(answer) => answers.push(answer),
                NetlinkPayload::Error(error) if error.code.is_some() => return Err(error.to_io()),
                _ => {}
            }
        }
        if interrupted {
            return Err(io::ErrorKind::Interrupted.into());
        }
        Ok(answers)
    }
}
