# For `promtool test rules`. Each alert has a series that sets it off, and one that must not.
rule_files: [../../deploy/prometheus/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="fancastd", instance="bad"}', values: 0x30}
      - {series: 'up{job="fancastd", instance="good"}', values: 1x30}
      - {series: 'fancast_interface_info{instance="bad", ingress="off"}', values: 1x30}
      - {series: 'fancast_interface_info{instance="good", ingress="tc"}', values: 1x30}
      - {series: 'fancast_packets_total{instance="bad", outcome="reverse_path"}', values: 0+600x30}
      - {series: 'fancast_packets_total{instance="good", outcome="replicated"}', values: 0+600x30}
      - {series: 'fancast_copies_total{instance="bad", outcome="send_failed"}', values: 0+600x30}
      - {series: 'fancast_copies_total{instance="good", outcome="send_failed"}', values: 9x30}
      - {series: 'fancast_messages_total{instance="bad", outcome="stale"}', values: 0+60x30}
      - {series: 'fancast_messages_total{instance="good", outcome="accepted"}', values: 0+60x30}
      - {series: 'fancast_tunnel_up{instance="bad"}', values: 0x30}
      - {series: 'fancast_tunnel_up{instance="good"}', values: 1x30}
      - {series: 'fancast_ccsm_mmc_up{instance="bad"}', values: 0x30}
      - {series: 'fancast_ccsm_mmc_up{instance="good"}', values: 1x30}
      - {series: 'fancast_sender_datagrams_total{instance="bad"}', values: 0+60x30}
      - {series: 'fancast_sender_unicast_packets_total{instance="bad"}', values: 0+6000x30}
      - {series: 'fancast_sender_shared_packets_total{instance="bad"}', values: 0x30}
      - {series: 'fancast_sender_datagrams_total{instance="good"}', values: 0+60x30}
      - {series: 'fancast_sender_unicast_packets_total{instance="good"}', values: 0+6000x30}
      - {series: 'fancast_sender_shared_packets_total{instance="good"}', values: 0+60x30}
    promql_expr_test:
      - expr: count by (instance) (count by (instance, alertname) (ALERTS{alertstate="firing"}))
        eval_time: 25m
        exp_samples: [{labels: '{instance="bad"}', value: 8}]
