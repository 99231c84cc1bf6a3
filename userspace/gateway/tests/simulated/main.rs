//! The gateway's packet logic and controller together, on simulated links in virtual time.

/// Asserts a comparison of two figures, and shows both. `cargo test -- --nocapture` lists them all.
macro_rules! expect {
    ($($tokens:tt)+) => { compare!([] $($tokens)+) };
}

macro_rules! compare {
    ([$($left:tt)+] < $limit:expr) => { compare!(@ $($left)+, lt, $limit) };
    ([$($left:tt)+] > $limit:expr) => { compare!(@ $($left)+, gt, $limit) };
    ([$($left:tt)*] ::<$type:ty> $($rest:tt)+) => { compare!([$($left)* ::<$type>] $($rest)+) };
    ([$($left:tt)*] $next:tt $($rest:tt)+) => { compare!([$($left)* $next] $($rest)+) };
    (@ $figure:expr, $order:ident, $limit:expr) => {{
        let (figure, limit): (f64, f64) = ($figure, $limit);
        let line = format!("{} = {figure:.3}, {} {limit:.3}", stringify!($figure), stringify!($order));
        println!("{line}");
        assert!(figure.$order(&limit), "{line}");
    }};
}

mod bbr;
mod capacity;
mod network;
mod opaque;
mod scheduler;
mod sharing;
mod tcp;
