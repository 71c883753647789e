//! Lets the requests under way finish before another process takes the API over.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Request, State};
use axum::http::{HeaderValue, header};
use axum::middleware::{self, Next};
use axum::{Router, response::Response};
use tokio::sync::watch;
use tokio::time::timeout;

/// Long enough for a client that is in the middle of its work to send its next request, and be told
/// to reconnect, instead of finding its connection closed under that request.
const QUIET: Duration = Duration::from_millis(200);
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Default)]
struct Traffic {
    under_way: usize,
    is_draining: bool,
}

#[derive(Clone, Default)]
pub(crate) struct Drain(Arc<watch::Sender<Traffic>>);

/// Something that a drain waits for, until this is dropped.
pub(super) struct UnderWay(Arc<watch::Sender<Traffic>>);

impl Drop for UnderWay {
    fn drop(&mut self) {
        self.0.send_modify(|traffic| traffic.under_way -= 1);
    }
}

impl Drain {
    pub fn watch(&self, router: Router) -> Router {
        router.layer(middleware::from_fn_with_state(self.clone(), count))
    }

    pub(super) fn begin(&self) -> UnderWay {
        self.0.send_modify(|traffic| traffic.under_way += 1);
        UnderWay(self.0.clone())
    }

    /// Waits until requests have ceased. No more connections may be accepted.
    pub async fn finish(&self) {
        self.0.send_modify(|traffic| traffic.is_draining = true);
        let mut traffic = self.0.subscribe();
        let ceased = async {
            loop {
                let is_quiet = timeout(QUIET, traffic.changed()).await.is_err();
                if is_quiet && traffic.borrow().under_way == 0 {
                    break;
                }
            }
        };
        let _ = timeout(PATIENCE, ceased).await;
    }
}

async fn count(State(drain): State<Drain>, request: Request, next: Next) -> Response {
    let _under_way = drain.begin();
    let mut response = next.run(request).await;
    if drain.0.borrow().is_draining {
        let close = HeaderValue::from_static("close");
        response.headers_mut().insert(header::CONNECTION, close);
    }
    response
}
