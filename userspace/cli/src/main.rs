//! The `fairlag` command.

fn main() {}
