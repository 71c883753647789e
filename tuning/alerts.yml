# Prometheus alert rules. List this file under `rule_files`, and name the scrape job "mcrelay".
# The thresholds are a start, and assume a scrape every 15 s or more often.
groups:
  - name: mcrelay
    rules:
      - alert: McrelayDown
        expr: up{job="mcrelay"} == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: "Check the process, and the token in the scrape job."

      - alert: McrelayWorkerStopped
        expr: mcrelay_healthy == 0
        labels: {severity: critical}
        annotations:
          summary: "A worker of {{ $labels.instance }} has stopped or hangs"
          description: "The streams that come to it are lost. See the log, and restart the relay."

      - alert: McrelayOverloaded
        expr: max_over_time(mcrelay_worker_overloaded[1m]) == 1
        labels: {severity: critical}
        annotations:
          summary: "Worker {{ $labels.worker }} of {{ $labels.instance }} sheds ordinary streams"
          description: "End transmissions, lower bit rates, or give the relay more cores."

      - alert: McrelayWorkerBusy
        expr: rate(mcrelay_worker_busy_seconds_total[1m]) > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Worker {{ $labels.worker }} of {{ $labels.instance }} is {{ $value | humanizePercentage }} busy"
          description: "It is close to shedding. Add cores, or lower split_receivers if one group is large."

      - alert: McrelayLosingPackets
        expr: rate(mcrelay_packets_dropped_total{reason=~"socket_overflow|send_buffer_full|send_failed|worker_behind"}[1m]) > 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} loses {{ $value | humanize }} packets a second as {{ $labels.reason }}"
          description: "The drop reasons in docs/api.md say where to look."

      - alert: McrelayRefusingStreams
        expr: rate(mcrelay_packets_dropped_total{reason=~"wrong_ssrc|too_large|loop|rate_limit"}[1m]) > 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses {{ $value | humanize }} packets a second as {{ $labels.reason }}"
          description: "A sender does not fit its definition. The drop reasons in docs/api.md say where to look."

      - alert: McrelaySourceMismatch
        expr: increase(mcrelay_source_mismatches_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A granted stream reaches {{ $labels.instance }} from another port, and is dropped"
          description: "The log names the member. If a NAT has moved it, set its source."

      - alert: McrelayHighLatency
        expr: histogram_quantile(0.99, rate(mcrelay_residence_seconds_bucket[1m])) > 0.025
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "One packet in 100 spends {{ $value | humanizeDuration }} in {{ $labels.instance }}"
          description: "Check the workers' load, what else runs on their cores, and batch_window_us."

      - alert: McrelayReceiversLosePackets
        expr: mcrelay_group_link_loss_ratio{stat="mean"} > 0.05
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Members of {{ $labels.group }} report {{ $value | humanizePercentage }} loss on average"
          description: "The operator's page shows each link. If all lose alike, check the transmitter's uplink."

      - alert: McrelayStoreFailing
        expr: mcrelay_store_failing == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write to its store"
          description: "Video goes on, but changes are refused. Check the disk."

      - alert: McrelayDefinitionsSetAside
        expr: mcrelay_store_set_aside > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has stored groups or members that are not in force"
          description: "mcrelay ctl status lists them with their causes."

      - alert: McrelayReloadFailed
        expr: mcrelay_config_last_reload_successful == 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its config file, and runs on the previous one"
          description: "A restart would fail too. mcrelay ctl status names the fault."

      # Only the nodes of a cluster have these metrics.
      - alert: McrelayEtcdUnreachable
        expr: mcrelay_cluster_etcd_reachable == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach etcd"
          description: "Video goes on, but definitions cannot change there, and it takes over from no other node."

      - alert: McrelayCutOff
        expr: mcrelay_cluster_posts_cut_off > 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is cut off from the homes of some groups"
          description: "It follows cut_off under [cluster]. mcrelay ctl cluster shows its links."

      - alert: McrelayLinkDown
        expr: mcrelay_cluster_link_up == 0
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no link to node {{ $labels.peer }}"
          description: "Check that node, and the TCP port for links between the two."

      - alert: McrelayLinksUnsteady
        expr: sum without (reason) (increase(mcrelay_cluster_link_losses_total{reason!="closed"}[5m])) > 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps losing links"
          description: "Its backhaul may be full or lossy. The log gives each cause."

      - alert: McrelayStandingIn
        expr: mcrelay_cluster_posts_standing_in > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} serves the groups and members of another node"
          description: "Their video now crosses the backhaul. mcrelay ctl cluster names the node."
