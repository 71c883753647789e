//! A cluster on the operator's page, in Chromium.

use crate::common::namespace::Namespace;
use crate::links::crew;
use crate::site::Cluster;
use crate::webdriver::Browser;

#[test]
#[ignore = "needs etcd, Chromium, and root for a network namespace"]
fn a_lost_node_is_shown_and_named_after_a_revocation() {
    Namespace::new().inside(|| {
        let browser = Browser::start();
        let mut c = crew(Cluster::start(3));
        c[0].api.grant("crew", "bob");
        browser.open(&c[0]);
        browser.expect("#identity", "node a");
        browser.expect("#nodes tbody tr:nth-child(2)", "Up");
        browser.expect("#groups tbody tr", "home a");
        browser.click("#groups tbody a");
        browser.expect("#group tbody tr:last-child", "node b");

        c[1].kill();
        let stand_in = c[c.wait_taken_over("b")].name;
        browser.expect("#nodes tbody tr", &format!("Taken over by {stand_in}"));
        browser.expect("#nodes tbody", "Stands in for b");
        browser.expect("#alarms", "No link to b.");
        browser.click("#requests [aria-label='Revoke bob']");
        browser.expect("#outcome", "No answer from node b");
        browser.expect("#group h2", "0 of 1 transmitting");
        browser.screenshot("cluster-page");
        c.etcd.kill();
        browser.expect("#alarms", "Etcd unreachable");
        browser.expect_quiet_console(&[]);
    });
}
