//! The handover's part of the `config` fuzz target.

use std::io::Write;
use std::os::unix::net::UnixStream;

use serde::de::DeserializeOwned;

use super::channel::{Channel, FromNew, FromOld, is_closed};

/// Fits in any socket's buffer, so that writing does not wait for a reader.
const MAX_BYTES: usize = 2048;

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let seeds = [
        "{\"hello\":{\"protocols\":[1],\"version\":\"1\"}}\n\"ready\"\n{\"failed\":\"no\"}\n",
        "{\"socket\":\"a\"}\n{\"offer\":{\"protocol\":1}}\n{\"go\":{\"bookmarks\":[[\"g\",[null,null]]]}}\n",
        "{\"released\":{\"records\":{\"users\":{\"profiles\":[],\"tokens\":[],\"aliases\":[],\
         \"affiliations\":[]},\"groups\":[{\"settings\":{\"id\":\"g\"},\"members\":[]}],\"calls\":[]}}}\n",
    ];
    seeds.map(Vec::from).into()
}

pub(crate) fn messages(input: &[u8]) {
    let input = &input[..input.len().min(MAX_BYTES)];
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_io().build().unwrap().block_on(async {
        receive_all::<FromOld>(input).await;
        receive_all::<FromNew>(input).await;
    });
}

async fn receive_all<M: DeserializeOwned>(input: &[u8]) {
    let (mut theirs, ours) = UnixStream::pair().unwrap();
    theirs.write_all(input).unwrap();
    theirs.shutdown(std::net::Shutdown::Write).unwrap();
    let (mut channel, mut lines) = (Channel::new(ours).unwrap(), 0);
    while !channel
        .receive::<M>()
        .await
        .is_err_and(|error| is_closed(&error))
    {
        lines += 1;
    }
    assert_eq!(lines, input.iter().filter(|&&byte| byte == b'\n').count());
}
