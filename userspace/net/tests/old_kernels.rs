//! What older verifiers refuse and this kernel's accepts. scripts/test-kernels has the real ones.

use fairlag_net::gateway::Datapath;
use libbpf_rs::query::{ProgInfoIter, ProgInfoQueryOptions};

const CALL: u8 = 0x85;
const EXIT: u8 = 0x95;
const ALWAYS: u8 = 0x05;

#[derive(Clone, Copy, PartialEq)]
enum Mark {
    Unseen,
    OnPath,
    Done,
}

/// Searches the control flow in the verifier's order. Linux 6.1 lets only a jump close a loop,
/// and calls it a "back-edge" if an instruction simply runs on into the loop's start.
fn find_back_edge(code: &[[u8; 8]], marks: &mut [Mark], at: usize) -> Option<usize> {
    let [opcode, _, low, high, ..] = code[at];
    let target = (at + 1).wrapping_add_signed(i16::from_le_bytes([low, high]).into());
    let jumps = matches!(opcode & 7, 5 | 6) && opcode != CALL;
    let successors = match opcode {
        EXIT => vec![],
        ALWAYS => vec![target],
        _ if jumps => vec![at + 1, target],
        _ => vec![at + 1],
    };
    marks[at] = Mark::OnPath;
    let found = successors.into_iter().find_map(|next| match marks[next] {
        Mark::Unseen => find_back_edge(code, marks, next),
        Mark::OnPath if !jumps => Some(at),
        _ => None,
    });
    marks[at] = Mark::Done;
    found
}

#[test]
fn every_loop_of_the_gateway_has_a_shape_that_linux_6_1_accepts() {
    let portable = include_bytes!("../bpf/portable/gateway-el.o.gz");
    for datapath in [
        Datapath::load(1, false),
        Datapath::load_object(portable, 1, false),
    ] {
        check_loops(datapath.unwrap_or_else(|error| panic!("{error}")));
    }
}

fn check_loops(mut datapath: Datapath) {
    for name in [
        "xdp", "up", "down", "up_ip", "down_ip", "in", "out", "replay", "allow",
    ] {
        let id = datapath.program_id(&format!("fairlag_{name}")).unwrap();
        let options = ProgInfoQueryOptions::default().include_xlated_prog_insns(true);
        let program = ProgInfoIter::with_query_opts(options).find(|program| program.id == id);
        let bytes = program.unwrap().xlated_prog_insns;
        let (code, _) = bytes.as_chunks();
        assert!(!code.is_empty(), "the kernel does not show its programs");
        let mut marks = vec![Mark::Unseen; code.len()];
        // What the search has not reached is the start of another function.
        while let Some(start) = marks.iter().position(|&mark| mark == Mark::Unseen) {
            assert_eq!(find_back_edge(code, &mut marks, start), None, "{name}");
        }
    }
}
