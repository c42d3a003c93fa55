//! Nodes that talk to each other, in a mesh too large for each of them to flood.

use mesh_lab::*;

#[test]
fn a_node_reaches_all_others_by_unicast_queries_and_refuses_an_absent_address_with_none() {
    let lab = Lab::new();
    let nodes = lab.numbered_nodes(18);
    // A comb: six in a line, each with a tooth of two.
    lab.chain(nodes.iter().step_by(3));
    nodes.chunks(3).for_each(|tooth| drop(lab.chain(tooth)));
    lab.start();
    let (first, others) = nodes.split_first().unwrap();
    wait_until("all directories are whole", || {
        nodes.iter().all(|node| node.rows("nodes").len() == 18)
    });
    wait_until("an absent address is refused with no search", || {
        let queries = first.counter("queries_sent");
        first.ping("198.18.200.200") == Ping::Unreachable
            && first.counter("queries_sent") == queries
    });

    let floods = first.counter("queries_sent");
    std::thread::scope(|scope| {
        for (index, other) in others.iter().enumerate() {
            scope.spawn(move || match index % 2 {
                0 => first.wait_reaches(other),
                _ => first.wait_reaches(&other.v6()),
            });
        }
    });
    assert!(first.counter("guided_queries_sent") > 0);
    assert!(first.counter("queries_sent") - floods < others.len() as u64);
    assert_eq!(first.counter("searches_refused"), 0);
}
