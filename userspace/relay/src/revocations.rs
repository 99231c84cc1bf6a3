//! The tokens and players that a relay refuses, and the text of a `--revoked-file`.

use std::collections::BTreeSet;
use std::sync::Arc;

use fairlag_client::{Token, TokenId};

/// What begins a line that names a player.
const PLAYER: &str = "player ";

/// Revoked tokens, and players all of whose tokens are revoked. The default revokes nothing.
#[derive(Clone, Debug, Default)]
pub struct Revocations {
    tokens: Arc<BTreeSet<TokenId>>,
    players: Arc<BTreeSet<String>>,
}

/// A line that revokes nothing. It is not quoted, since it may be most of a token.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line} is not a token, a token's id of 32 hex digits, or `player NAME`")]
#[non_exhaustive]
pub struct RevocationError {
    /// The line, from 1.
    pub line: usize,
}

impl Revocations {
    /// Reads a token's id, a whole token or `player NAME` from each line. Blank lines, and lines
    /// that begin with `#`, are skipped. A comment may follow a token or an id, but not a name.
    ///
    /// ```
    /// use fairlag_relay::Revocations;
    ///
    /// assert!(Revocations::parse("# Cheats\nplayer ann#1234\n").is_ok());
    /// assert_eq!(Revocations::parse("\nann").unwrap_err().line, 2);
    /// ```
    pub fn parse(text: &str) -> Result<Self, RevocationError> {
        let mut tokens = BTreeSet::new();
        let mut players = BTreeSet::new();
        for (line, text) in (1..).zip(text.lines()) {
            if let Some(name) = text.trim().strip_prefix(PLAYER) {
                players.insert(name.trim().to_owned());
                continue;
            }
            let text = text.split('#').next().unwrap_or_default().trim();
            if !text.is_empty() {
                let whole = || text.parse().ok().as_ref().map(Token::id);
                let id = text.parse().ok().or_else(whole);
                tokens.insert(id.ok_or(RevocationError { line })?);
            }
        }
        Ok(Self {
            tokens: tokens.into(),
            players: players.into(),
        })
    }

    pub(crate) fn covers(&self, token: TokenId, player: &str) -> bool {
        self.tokens.contains(&token) || self.players.contains(player)
    }
}
