//! Throw-away networks with emulated links, in which the real `fairlag` binary is measured.

#![forbid(unsafe_code)]
