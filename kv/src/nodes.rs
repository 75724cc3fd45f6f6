//! Several nodes of a cluster in one process, spread over its threads. They start together and stop together.

use std::net::SocketAddr;

use futures_util::future::{LocalBoxFuture, join, join_all};
use semel_net::Stop;
use semel_runtime::{Handle, Runtime};
use semel_store::{Error, ImageSettings, Result};
use tokio::sync::oneshot;

type Ready = Box<dyn FnOnce(SocketAddr) + Send>;

/// Serves on the thread that calls it.
pub(crate) type Node = Box<dyn FnOnce(Handle, Stop, Ready) -> LocalBoxFuture<'static, Result<()>> + Send>;

/// The address `steps` ports on. Port 0 stays so, and takes any free one.
pub(crate) fn later_port(mut address: SocketAddr, steps: u16) -> Result<SocketAddr> {
    if address.port() != 0 {
        let too_high =
            || Error::invalid(format!("each partition takes a port from {address} on, and too few are left"));
        address.set_port(address.port().checked_add(steps).ok_or_else(too_high)?);
    }
    Ok(address)
}

/// Stops the other nodes when one ends, by a panic too.
struct StopAll<'a>(&'a Stop);

impl Drop for StopAll<'_> {
    fn drop(&mut self) {
        self.0.trigger();
    }
}

async fn serve_all(handle: Handle, nodes: Vec<(Node, Ready)>, stop: &Stop) -> Result<()> {
    let serve = async |(node, ready): (Node, Ready)| {
        let _stop_all = StopAll(stop);
        node(handle.clone(), stop.clone(), ready).await
    };
    join_all(nodes.into_iter().map(serve)).await.into_iter().collect()
}

/// Runs `nodes` on `runtime` and on more threads. Calls `ready` with the first one's address once all of them answer.
pub(crate) fn run(
    runtime: &Runtime,
    nodes: Vec<Node>,
    threads: Option<usize>,
    stop: &Stop,
    ready: impl FnOnce(SocketAddr),
) -> Result<()> {
    let threads = ImageSettings { threads, ..ImageSettings::default() }.threads_for(nodes.len());
    let mut groups: Vec<Vec<(Node, Ready)>> = (0..threads).map(|_| Vec::new()).collect();
    let mut addresses = Vec::new();
    for (index, node) in nodes.into_iter().enumerate() {
        let (tell, address) = oneshot::channel();
        groups[index % threads].push((node, Box::new(move |address| _ = tell.send(address))));
        addresses.push(address);
    }
    let own = groups.remove(0);
    std::thread::scope(|scope| {
        let run_group = |group| {
            let _stop_all = StopAll(stop);
            let runtime = Runtime::real()?;
            runtime.block_on(serve_all(runtime.handle(), group, stop))
        };
        let _stop_all = StopAll(stop);
        let others: Vec<_> = groups.into_iter().map(|group| scope.spawn(move || run_group(group))).collect();
        let announce = async {
            let addresses: Result<Vec<_>, _> = join_all(addresses).await.into_iter().collect();
            if let Ok(addresses) = addresses {
                tracing::info!("each partition is a node; they serve Redis clients at {addresses:?}");
                ready(addresses[0]);
            }
        };
        let (mut outcome, ()) = runtime.block_on(join(serve_all(runtime.handle(), own, stop), announce));
        for other in others {
            outcome = outcome.and(other.join().unwrap_or(Err(Error::Closed)));
        }
        outcome
    })
}
