//! Finding the relay, and failing well.

use std::net::TcpListener;
use std::{fs, io, thread};

use super::common::{Engine, Setup};
use super::{Ctl, Ended, command, start};

#[test]
fn the_address_and_the_token_come_from_flags_variables_or_the_config_file() {
    let directory = tempfile::tempdir().unwrap();
    let path = |name| directory.path().join(name).display().to_string();
    let (token, wrong, config) = (path("token"), path("wrong"), path("relay.toml"));
    fs::write(&token, "s3cret\r\n").unwrap();
    fs::write(&wrong, "guess").unwrap();
    let table = format!("[api]\ntoken_file = '{token}'");
    let relay = Setup::new(Engine::Sockets).tables(&table).start();
    let api = relay.api.address.to_string();
    let unfinished = "[[group]]\nqueueing = 7";
    let text = format!("[listen]\napi = '{api}'\n[api]\ntoken_file = 'token'\n{unfinished}");
    fs::write(&config, text).unwrap();

    let run = |flags: &str, variables: &[(&str, &str)]| {
        let line = format!("status {flags}");
        Ended::run(command(line.trim()).envs(variables.iter().copied()))
    };
    run(&format!("--api http://{api}/ --token-file {token}"), &[]).ok();
    run("", &[("MCRELAY_API", &api), ("MCRELAY_TOKEN_FILE", &token)]).ok();
    run("", &[("MCRELAY_CONFIG", &config), ("MCRELAY_API", "")]).ok();
    run(&format!("-c {config}"), &[("MCRELAY_TOKEN_FILE", &wrong)]).ok();

    run(&format!("--api {api}"), &[]).fails(1, "--token-file");
    run(&format!("-c {config} --token-file {wrong}"), &[]).fails(1, "--token-file");
    let absent = path("absent");
    run(&format!("--api {api} --token-file {absent}"), &[]).fails(2, &absent);
    run(&format!("--api {api} -c {absent}"), &[]).fails(2, &absent);
}

#[test]
fn an_address_where_no_relay_answers_has_its_own_exit_status() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let ctl = Ctl(listener.local_addr().unwrap());
    thread::spawn(move || listener.incoming().for_each(drop));
    for line in ["health", "events", "group set g"] {
        ctl.run(line).fails(3, &ctl.0.to_string());
    }
}

#[test]
fn a_closed_pipe_ends_the_command_quietly() {
    let (_relay, ctl) = start();
    let (reader, writer) = io::pipe().unwrap();
    drop(reader);
    let ended = Ended::run(ctl.command("metrics").stdout(writer));
    assert_eq!((ended.code, ended.stderr.as_str()), (Some(0), ""));
}
