# Scrapes the sites that have `metrics`. `ndnweave deploy` lists them in targets.json.
global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files:
  - alerts.yml
scrape_configs:
  - job_name: ndnweave
    file_sd_configs:
      - files: [targets.json]
