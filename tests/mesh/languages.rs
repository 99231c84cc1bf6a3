//! The example game in Rust, C and C#.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::ensure;

use crate::rig::*;

fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../..")
        .join(path)
}

#[test]
fn games_in_rust_c_and_c_sharp_see_one_another_and_agree_on_the_order() -> Result<()> {
    let rust = binary().with_file_name("examples/hello");
    let library = binary().with_file_name("deps/libfairlag.so");
    ensure!(
        rust.exists() && library.exists(),
        "build the example and the C library first: cargo build --workspace --lib --examples"
    );
    let mesh = mesh(&[0, 10])?;
    let folder = tempfile::tempdir()?;
    let prefix = folder.path();
    let build = r#"set -e
        "$1/scripts/build-library" --from "$2" .
        export PKG_CONFIG_PATH=$PWD/lib/pkgconfig
        examples=$1/userspace/capi/examples
        cc -std=c99 -Wall -Wextra -pedantic -Werror "$examples/hello.c" $(pkg-config --cflags --libs fairlag) -o hello
        mcs -warnaserror -out:Hello.exe "$examples/Hello.cs" share/fairlag/Fairlag.cs"#;
    let mut shell = Command::new("sh");
    shell
        .args(["-c", build, "sh"])
        .args([source(""), library])
        .current_dir(prefix);
    let built = shell.output()?;
    ensure!(built.status.success(), "{built:?}");

    let _relays = mesh.start_all(&wants_tokens(&mesh))?;
    let mut c_sharp = Command::new("mono");
    c_sharp.arg(prefix.join("Hello.exe"));
    let games = [
        (Command::new(rust), "ann", 0),
        (Command::new(prefix.join("hello")), "bob", 1),
        (c_sharp, "zoë", 1),
    ];
    let mut running = Vec::new();
    for (mut game, name, site) in games {
        game.args([
            &format!("{},{}", mesh.address(0), mesh.address(1)),
            name,
            "3",
        ]);
        game.env(
            "FAIRLAG_TOKEN",
            token(&mesh, &format!("{name} --read 1 --write 1"))?,
        );
        game.env("LD_LIBRARY_PATH", prefix.join("lib"))
            .env("LC_ALL", "C.UTF-8");
        let host = mesh.attach(site, Leg::default())?;
        running.push((host.spawn(game)?, host));
    }
    let mut orders = Vec::new();
    for (game, _host) in running {
        let output = game.finish(PATIENCE)?;
        let mut lines = Vec::from_iter(output.lines());
        orders.push(String::from_iter(
            output.lines().filter(|it| it.ends_with("waves")),
        ));
        lines.sort_unstable();
        let expected =
            ["ann", "bob", "zoë"].map(|it| [format!("{it} is here"), format!("{it} waves")]);
        assert_eq!(lines, expected.concat());
    }
    assert!(orders.iter().all(|it| *it == orders[0]), "{orders:?}");
    Ok(())
}

#[test]
fn manual_shows_the_example_as_it_is_compiled() -> Result<()> {
    let page = fs::read_to_string(source("docs/writing-a-game.md"))?;
    let example = fs::read_to_string(source("userspace/client/examples/hello.rs"))?;
    assert!(page.contains(&format!("```rust\n{example}```")));
    Ok(())
}
