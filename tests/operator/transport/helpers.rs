//! The processes that a local MCP server starts end with it.

use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use tokio::io::AsyncReadExt;

use super::*;
use crate::support::soon;

#[tokio::test]
async fn a_helper_ends_however_the_server_or_the_wrapper_does() {
    type End = fn(Pid) -> rustix::io::Result<()>;
    let ends: [(&str, End, Option<i32>); 6] = [
        ("exit 3", |_| Ok(()), Some(3)),
        ("kill -9 $$", |_| Ok(()), Some(137)),
        ("exec <&- >&-", |_| Ok(()), Some(0)),
        ("wait", |wrapper| kill_process_group(wrapper, Signal::KILL), None),
        ("wait", |wrapper| kill_process(wrapper, Signal::KILL), None),
        ("wait", |wrapper| kill_process_group(wrapper, Signal::TERM), Some(143)),
    ];
    let cases = ends.map(async |(last, end, code)| {
        let script = format!("(trap '' TERM; exec sleep 150) >/dev/null & echo up; {last}");
        let mut wrapper = isolated(&[]);
        wrapper.args(["mcp", "--", "sh", "-c", &script]).process_group(0);
        let piped = wrapper.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut wrapper = piped.spawn().unwrap();
        soon(wrapper.stdout.as_mut().unwrap().read_exact(&mut [0; 3])).await.unwrap();
        end(Pid::from_raw(wrapper.id().unwrap() as i32).unwrap()).unwrap();
        // The helper holds this pipe, so its end shows that the helper has gone.
        soon(wrapper.stderr.take().unwrap().read_to_end(&mut Vec::new())).await.unwrap();
        assert_eq!(soon(wrapper.wait()).await.unwrap().code(), code, "{last}");
    });
    futures_util::future::join_all(cases).await;
}
