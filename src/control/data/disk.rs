//! Keeps work on files off the control thread.

use std::io;

use futures_util::FutureExt;
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;

/// Starts `work` at once. It runs to its end whether or not the result is awaited.
pub(super) fn off_thread<W: FnOnce() + Send + 'static>(work: W) -> impl Future<Output = ()> {
    // A panic there has been reported already.
    spawn_blocking(work).map(drop)
}

/// Holds an open file. Even closing one can take long, when that frees its blocks.
pub(super) struct OffThread<T: Send + 'static>(Option<T>);

impl<T: Send + 'static> OffThread<T> {
    pub async fn open(open: impl FnOnce() -> io::Result<T> + Send + 'static) -> io::Result<Self> {
        spawn_blocking(|| Ok(Self(Some(open()?)))).await?
    }

    /// If `work` fails, the file is dropped before this returns.
    pub async fn run<R: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut T) -> io::Result<R> + Send + 'static,
    ) -> io::Result<R> {
        let mut file = self.0.take().ok_or(io::ErrorKind::BrokenPipe)?;
        let result;
        (*self, result) =
            spawn_blocking(|| work(&mut file).map(|result| (Self(Some(file)), result))).await??;
        Ok(result)
    }

    pub async fn close(mut self) {
        let file = self.0.take();
        off_thread(|| drop(file)).await;
    }
}

impl<T: Send + 'static> Drop for OffThread<T> {
    fn drop(&mut self) {
        if let (Some(file), Ok(runtime)) = (self.0.take(), Handle::try_current()) {
            runtime.spawn_blocking(|| drop(file));
        }
    }
}
