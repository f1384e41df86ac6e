# For docker-compose.yml. Elsewhere, list the workers under the same job name.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: faultwave
    # A service's name has an address for each replica.
    dns_sd_configs:
      - names: [detect, locate, alarm]
        type: A
        port: 9464
        refresh_interval: 15s
