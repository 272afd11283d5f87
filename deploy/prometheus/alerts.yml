# Alerts for fancast. Name this file under rule_files, as prometheus.yml beside it does.
groups:
  - name: fancast
    rules:
      - alert: FancastAgentDown
        expr: up{job="fancastd"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer. It still forwards, but learns nothing."
      - alert: FancastInterfaceNotServed
        expr: fancast_interface_info{ingress="off"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not serve {{ $labels.interface }}: see fancastd show."
      - alert: FancastPacketsRefused
        expr: >-
          sum by (instance, protocol, outcome) (rate(fancast_packets_total{outcome=~
          "sender_denied|reverse_path|ipsec_required|rate_limited|forwarding_off|core_on_access|not_a_source"}[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses {{ $labels.protocol }} packets: {{ $labels.outcome }}."
      - alert: FancastLosingPackets
        expr: >-
          sum by (instance, outcome) (rate(fancast_copies_total{outcome=~
          "send_failed|driver_refused|no_route|too_big|unknown_router|dead_end|policy_denied|rate_limited"}[5m])) > 1
          or sum by (instance, outcome) (rate(fancast_packets_total{outcome=~
          "queue_full|internal_error"}[5m])) > 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot send all its copies: {{ $labels.outcome }}."
      - alert: FancastMessagesRefused
        expr: >-
          sum by (instance, outcome) (rate(fancast_messages_total{outcome=~
          "bad_signature|stale|table_full|group_limit|source_limit"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses control messages: {{ $labels.outcome }}."
      - alert: FancastTunnelDown
        expr: fancast_tunnel_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The tunnel from {{ $labels.instance }} to {{ $labels.to }} is down."
      - alert: FancastControllerUnreachable
        expr: fancast_ccsm_mmc_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} reaches no controller at {{ $labels.url }}, so no one can join."
      - alert: FancastSenderOnUnicast
        expr: >-
          rate(fancast_sender_unicast_packets_total[5m]) > 10 * rate(fancast_sender_datagrams_total[5m])
          and rate(fancast_sender_shared_packets_total[5m]) == 0
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "No router copies for the sender at {{ $labels.instance }}: fancast trace says why."
