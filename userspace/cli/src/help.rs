//! The examples at the end of each command's help.

use clap::Command;

/// Pairs of a purpose and a command line. Each is shown in the help of the command that it runs.
#[rustfmt::skip]
const EXAMPLES: &[(&str, &str)] = &[
    ("Find the LAN and the link's rates", "gateway"),
    ("Be told them", "gateway --lan br-lan --down 100mbit --up 20mbit"),
    ("Serve a page for the home's browsers", "gateway --web 192.168.1.1:8080 --web-host router.lan"),
    ("Check a file, and start nothing", "gateway --config /etc/fairlag/gateway.toml --check"),
    ("Stand in front of a game on this host",
        "server-proxy --listen 0.0.0.0:7000 --game 127.0.0.1:27960 --key-file my.key"),
    ("Serve the matches of a file, with metrics",
        "server-proxy --config matches.toml --metrics 127.0.0.1:9464"),
    ("Take players' calls on the game's usual port",
        "player-proxy --listen 0.0.0.0:27960 --upstream 192.0.2.1:7000 --key-file my.key"),
    ("Join a mesh through one of its relays",
        "relay --listen 0.0.0.0:7100 --peer 192.0.2.1:7100 --key-file mesh.key"),
    ("Show every player each event 120 ms after it was made",
        "relay --config relay.toml --local-lag --threshold 120ms"),
    ("Admit a player to some regions for two hours",
        "token --token-key-file token.key --player ann --read 0-99 --write 7 --expires 2h"),
    ("Print the key for players and referees", "public-key mesh.key"),
    ("Check a recording",
        "verify events.txt --public-key d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a"),
    ("Make a key, to be copied to every proxy", "keygen my.key"),
    ("List the players of one daemon", "players --control /run/fairlag/server-proxy.sock"),
    ("Show every daemon on this host", "status"),
    ("The same for a script", "status --json"),
    ("List the flows, fastest first", "flows"),
    ("See who is using the link", "devices"),
    ("Find out why a game lagged", "games"),
    ("See when the link was busy, or slow", "history"),
    ("Watch every daemon on this host; Tab shows the next, and q quits", "top"),
    ("Apply a changed file, with no break in the traffic", "reload"),
    ("Check this host, and guess its LAN", "doctor"),
    ("Check it for a gateway on these interfaces", "doctor --lan br-lan br-guest"),
    ("See which flows count as games", "analyze evening.pcapng"),
    ("Print sqm's settings as ours; `| uci -m import fairlag` applies them", "import-sqm"),
    ("Compare a home with and without the gateway", "lab home"),
    ("Print the script for bash", "completions bash"),
    ("Install the pages", "man /usr/local/share/man/man1"),
];

/// How the main help's examples start a daemon, with a role that this build has.
const FIRST_DAEMON: &str = if cfg!(has_gateway) {
    "gateway --lan br-lan"
} else if cfg!(has_proxy) {
    "server-proxy --config matches.toml"
} else {
    "relay --config relay.toml"
};

pub(crate) fn with_examples(command: Command) -> Command {
    let first_steps = format!(
        "\
Examples:
  sudo fairlag doctor
  sudo fairlag {FIRST_DAEMON}
  sudo fairlag top

`fairlag COMMAND --help` has more. The exit status is 1 for a failure, and 2 for
wrong usage."
    );
    command.after_help(first_steps).mut_subcommands(|command| {
        let own = EXAMPLES
            .iter()
            .filter(|(_, line)| line.split(' ').next() == Some(command.get_name()));
        let texts =
            Vec::from_iter(own.map(|(purpose, line)| format!("  # {purpose}\n  fairlag {line}")));
        command.after_help(format!("Examples:\n{}", texts.join("\n\n")))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_is_explained_as_missing_only_if_it_is_missing() {
        let command = crate::command_line();
        let names = EXAMPLES
            .iter()
            .filter_map(|(_, line)| line.split(' ').next());
        for name in names.filter(|name| !["lab", "completions", "man"].contains(name)) {
            let is_explained = crate::features::explain_missing_command(name).is_some();
            assert_eq!(
                is_explained,
                command.find_subcommand(name).is_none(),
                "{name}"
            );
        }
    }

    #[test]
    fn every_command_has_examples_that_parse() {
        let command = crate::command_line();
        for name in command.get_subcommands().map(Command::get_name) {
            let lines = EXAMPLES.iter().map(|(_, line)| line.split(' '));
            let own = Vec::from_iter(lines.filter(|words| words.clone().next() == Some(name)));
            assert!(!own.is_empty(), "{name} has no example");
            for words in own {
                let words = std::iter::once("fairlag").chain(words);
                command.clone().try_get_matches_from(words).unwrap();
            }
        }
    }
}
