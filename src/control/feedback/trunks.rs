//! Feedback between nodes. To the transmitter's node, each other node is one more receiver.

use super::counts::{Kind, Refused};
use super::receive::SRTCP_PER_STREAM;
use super::{Asker, Feed, Feedback, Groups, Order};
use crate::config::{Media, MemberId};
use crate::control::Group;
use crate::media::Rtcp;
use crate::wire::MediaKind;
use crate::wire::rtcp::feedback::{self, Message};
use crate::wire::trunk::{self, Cargo};

impl Feedback {
    /// Sends RTCP about a stream to the node that it comes from, and tells whether there is one.
    pub(super) fn tell_node(
        &mut self,
        group: &Group,
        transmitter: &MemberId,
        media: MediaKind,
        kind: Kind,
        rtcp: &[u8],
    ) -> bool {
        let Some((sites, far)) = group.sites.as_ref().zip(group.far_site(transmitter)) else {
            return false;
        };
        let tag = group.grant_of(transmitter).and_then(|it| group.tag_of(it));
        match far.addresses.zip(tag) {
            Some((addresses, tag)) => {
                let header = trunk::Header {
                    cargo: Cargo::Feedback,
                    kind: media,
                    tag,
                };
                let node = sites.own.as_str();
                let packet = trunk::Feedback { node, rtcp }.to_bytes();
                let to = addresses[media as usize];
                self.orders.push(Order::Trunk(kind, header, to, packet));
            }
            None => self.counts.refuse(Refused::SendFailed, 1),
        }
        true
    }

    /// Acts on what another node says about a stream that this one sends it.
    pub(super) fn hear_node(
        &mut self,
        header: trunk::Header,
        rtcp: &Rtcp,
        groups: &Groups,
    ) -> Result<(), Refused> {
        let told = trunk::Feedback::parse(rtcp.packet()).ok_or(Refused::Malformed)?;
        let find = || {
            let id = self.tagged.get(&header.tag)?;
            let (group, mut feeds) = (&**groups.get(id)?, self.live.get(id)?.feeds.iter());
            let feed =
                feeds.find(|it| (it.tag, it.uplink.kind) == (Some(header.tag), rtcp.kind))?;
            let site = group.sites.as_ref()?.named(told.node)?;
            Some((group, feed.clone(), &site.name, site.addresses?))
        };
        let (group, feed, node, [video, _]) = find().ok_or(Refused::NotReceiving)?;
        if group.settings.media == Media::Protected {
            return self.pass_from_node(group, &feed, told.rtcp, rtcp);
        }
        for item in feedback::parse(told.rtcp).ok_or(Refused::Malformed)? {
            match item.message {
                _ if item.media != feed.uplink.ssrc => self.counts.refuse(Refused::NotReceiving, 1),
                Message::KeyframeRequest => {
                    self.want_keyframe(feed.uplink, group, rtcp.at);
                    self.counts.accept(Kind::KeyframeRequest);
                }
                Message::Nack(nack) => {
                    let asker = Asker::Node(node.clone());
                    self.repair(group, &feed, (asker, video), nack, rtcp.at);
                    self.counts.accept(Kind::Nack);
                }
                // Nodes send none.
                Message::Report(_) => {}
            }
        }
        Ok(())
    }

    fn pass_from_node(
        &mut self,
        group: &Group,
        feed: &Feed,
        srtcp: &[u8],
        rtcp: &Rtcp,
    ) -> Result<(), Refused> {
        let uplink = self.uplinks.get_mut(feed.uplink);
        if !uplink.is_some_and(|uplink| uplink.srtcp.spend(SRTCP_PER_STREAM, rtcp.at)) {
            return Err(Refused::RateLimited);
        }
        self.counts.accept(Kind::Srtcp);
        let packet = srtcp.to_vec();
        self.tell(feed.uplink, group, &feed.transmitter, Kind::Srtcp, packet);
        Ok(())
    }
}
