# For `promtool test rules`. Instance "bad" is past every threshold, and "good" just short of each.
rule_files: [../../tuning/alerts.yml]
evaluation_interval: 15s
tests:
  - interval: 15s
    input_series:
      - {series: 'up{instance="bad",job="mcrelay"}', values: 0x40}
      - {series: 'up{instance="good",job="mcrelay"}', values: 1x27 0 1x11}
      - {series: 'mcrelay_healthy{instance="bad"}', values: 0x40}
      - {series: 'mcrelay_healthy{instance="good"}', values: 1x40}
      - {series: 'mcrelay_worker_overloaded{instance="bad",worker="0"}', values: 0x25 1 0x13}
      - {series: 'mcrelay_worker_overloaded{instance="good",worker="0"}', values: 1 0x39}
      - {series: 'mcrelay_worker_busy_seconds_total{instance="bad",worker="0"}', values: 0+13x40}
      - {series: 'mcrelay_worker_busy_seconds_total{instance="good",worker="0"}', values: 0+11x40}
      - {series: 'mcrelay_packets_dropped_total{instance="bad",reason="socket_overflow"}', values: 0+30x40}
      - {series: 'mcrelay_packets_dropped_total{instance="good",reason="socket_overflow"}', values: 0+10x40}
      - {series: 'mcrelay_packets_dropped_total{instance="bad",reason="wrong_ssrc"}', values: 0+30x40}
      - {series: 'mcrelay_packets_dropped_total{instance="good",reason="wrong_ssrc"}', values: 0+10x40}
      - {series: 'mcrelay_packets_dropped_total{instance="good",reason="not_granted"}', values: 0+9000x40}
      - {series: 'mcrelay_source_mismatches_total{instance="bad"}', values: 0x25 1x14}
      - {series: 'mcrelay_source_mismatches_total{instance="good"}', values: 3x40}
      - {series: 'mcrelay_residence_seconds_bucket{instance="bad",le="0.025"}', values: 0+980x40}
      - {series: 'mcrelay_residence_seconds_bucket{instance="good",le="0.025"}', values: 0+995x40}
      - {series: 'mcrelay_residence_seconds_bucket{instance="bad",le="0.1"}', values: 0+1000x40}
      - {series: 'mcrelay_residence_seconds_bucket{instance="good",le="0.1"}', values: 0+1000x40}
      - {series: 'mcrelay_residence_seconds_bucket{instance="bad",le="+Inf"}', values: 0+1000x40}
      - {series: 'mcrelay_residence_seconds_bucket{instance="good",le="+Inf"}', values: 0+1000x40}
      - {series: 'mcrelay_group_link_loss_ratio{instance="bad",group="g",stat="mean"}', values: 0.06x40}
      - {series: 'mcrelay_group_link_loss_ratio{instance="good",group="g",stat="mean"}', values: 0.04x40}
      - {series: 'mcrelay_group_link_loss_ratio{instance="good",group="g",stat="max"}', values: 0.5x40}
      - {series: 'mcrelay_cluster_etcd_reachable{instance="bad"}', values: 0x40}
      - {series: 'mcrelay_cluster_etcd_reachable{instance="good"}', values: 1x27 0 1x11}
      - {series: 'mcrelay_cluster_posts_cut_off{instance="bad"}', values: 1x40}
      - {series: 'mcrelay_cluster_posts_cut_off{instance="good"}', values: 0x27 1 0x11}
      - {series: 'mcrelay_cluster_link_up{instance="bad",peer="b"}', values: 0x40}
      - {series: 'mcrelay_cluster_link_up{instance="good",peer="b"}', values: 1x27 0 1x11}
      - {series: 'mcrelay_cluster_link_losses_total{instance="bad",reason="silent"}', values: 0+1x40}
      - {series: 'mcrelay_cluster_link_losses_total{instance="good",reason="silent"}', values: 0x20 2x19}
      - {series: 'mcrelay_cluster_posts_standing_in{instance="bad"}', values: 1x40}
      - {series: 'mcrelay_cluster_posts_standing_in{instance="good"}', values: 0x26 1 1 0x11}
      - {series: 'mcrelay_store_failing{instance="bad"}', values: 1x40}
      - {series: 'mcrelay_store_failing{instance="good"}', values: 0x27 1 0x11}
      - {series: 'mcrelay_store_set_aside{instance="bad"}', values: 2x40}
      - {series: 'mcrelay_store_set_aside{instance="good"}', values: 0x40}
      - {series: 'mcrelay_config_last_reload_successful{instance="bad"}', values: 0x40}
      - {series: 'mcrelay_config_last_reload_successful{instance="good"}', values: 1x40}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 7m
        exp_samples:
          - {labels: '{alertname="McrelayDown",instance="bad"}', value: 1}
          - {labels: '{alertname="McrelayWorkerStopped",instance="bad"}', value: 1}
          - {labels: '{alertname="McrelayOverloaded",instance="bad"}', value: 1}
          - {labels: '{alertname="McrelayWorkerBusy",instance="bad"}', value: 1}
          - {labels: '{alertname="McrelayLosingPackets",instance="bad"}', value: 1}
          - {labels: '{alertname="McrelayRefusingStreams",instance="bad"}', value: 1}
          - {labels: '{alertname="McrelaySourceMismatch",instance="bad"}', value: 1}
          - {labels: '{alertname="McrelayHighLatency",instance="bad"}', value: 1}
          - {labels: '{alertname="McrelayReceiversLosePackets",instance="bad"}', value: 1}
          - {labels: '{alertname="McrelayStoreFailing",instance="bad"}', value: 1}
          - {labels: '{alertname="McrelayDefinitionsSetAside",instance="bad"}', value: 1}
          - {labels: '{alertname="McrelayReloadFailed",instance="bad"}', value: 1}
          - {labels: '{alertname="McrelayEtcdUnreachable",instance="bad"}', value: 1}
          - {labels: '{alertname="McrelayCutOff",instance="bad"}', value: 1}
          - {labels: '{alertname="McrelayLinkDown",instance="bad"}', value: 1}
          - {labels: '{alertname="McrelayLinksUnsteady",instance="bad"}', value: 1}
          - {labels: '{alertname="McrelayStandingIn",instance="bad"}', value: 1}
    alert_rule_test:
      - alertname: McrelayLosingPackets
        eval_time: 1m
      - alertname: McrelayLosingPackets
        eval_time: 7m
        exp_alerts:
          - exp_labels: {instance: bad, reason: socket_overflow, severity: critical}
            exp_annotations:
              summary: bad loses 2 packets a second as socket_overflow
              description: The drop reasons in docs/api.md say where to look.
