//! Which calls a service gets to read: not too many at once, and none that is already cancelled.

use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::sync::Semaphore;
use tonic::Status;
use tonic::codegen::{BoxFuture, Service, http};
use tonic::server::NamedService;

use super::metrics::Metrics;
use crate::bank::ProblemKind;

/// Turns calls away, before reading them, while too many are open.
#[derive(Clone)]
pub(super) struct Limited<S> {
    inner: S,
    open: Arc<Semaphore>,
    metrics: Option<Metrics>,
}

impl<S> Limited<S> {
    pub fn new(inner: S, calls: usize, metrics: Option<Metrics>) -> Self {
        Self { inner, open: Arc::new(Semaphore::new(calls)), metrics }
    }
}

impl<S: NamedService> NamedService for Limited<S> {
    const NAME: &'static str = S::NAME;
}

impl<S, Call> Service<Call> for Limited<S>
where
    S: Service<Call, Response = http::Response<tonic::body::Body>, Future: Send + 'static>,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = BoxFuture<S::Response, S::Error>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, call: Call) -> Self::Future {
        let Ok(permit) = self.open.clone().try_acquire_owned() else {
            self.metrics.iter().for_each(|metrics| metrics.rejected(ProblemKind::Overloaded));
            let status = Status::from(
                ProblemKind::Overloaded
                    .because("the branch is overloaded: too many calls are open"),
            );
            return Box::pin(async { Ok(status.into_http()) });
        };
        let response = self.inner.call(call);
        Box::pin(async move {
            let _held_until_answered = permit;
            notice_cancellation().await;
            response.await
        })
    }
}

/// A branch that was paused finds calls in its socket with their cancellations right behind them.
/// hyper looks for a cancellation only when a call has to wait, so each call waits once.
/// `yield_now` would do, but it also waits for the runtime to poll all sockets.
async fn notice_cancellation() {
    let mut has_waited = false;
    std::future::poll_fn(|context| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
