# A Prometheus for an agent, a controller and `fancast send --metrics 127.0.0.1:9755` on its host.
global:
  scrape_interval: 15s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: fancastd
    static_configs:
      - targets: ["127.0.0.1:9753"]
  - job_name: fancast-controller
    static_configs:
      - targets: ["127.0.0.1:9754"]
  - job_name: fancast-sender
    static_configs:
      - targets: ["127.0.0.1:9755"]
