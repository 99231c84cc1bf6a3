//! The proxies, end to end: the real binary in throw-away networks, on both back ends.

/// Makes a test of each named function for each back end.
macro_rules! on_both_back_ends {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            #[test]
            fn xdp() -> fairlag_test_support::Result<()> {
                super::$test("xdp")
            }

            #[test]
            fn socket() -> fairlag_test_support::Result<()> {
                super::$test("socket")
            }
        }
    )*};
}

mod addresses;
mod changes;
mod compare;
mod fallback;
mod hostile;
mod hosts;
mod minetest;
mod names;
mod networks;
mod operation;
mod play;
mod refusals;
mod rig;
mod rings;
mod silence;
mod sizes;
mod steering;
mod streams;
mod tokens;
