//! Leases and posts.

use crate::site::Cluster;

#[test]
#[ignore = "needs etcd"]
fn the_posts_of_a_dead_node_pass_on_and_on() {
    let mut cluster = Cluster::start(3);
    cluster[0].kill();
    cluster.wait_taken_over("a");
    cluster[1].stop();
    cluster.wait_holder("a", "c");
    cluster.wait_holder("b", "c");
    cluster[2].wait_logged("node c takes the groups and members of b from b");
}
