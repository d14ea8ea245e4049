# For `promtool test rules`: a healthy cluster fires no alert, and a broken one all.
rule_files: [../../docs/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="worldtree", instance="a"}', values: 1x40}
      - {series: 'worldtree_host_up{host="b"}', values: 1x40}
      - {series: 'worldtree_ready{instance="a"}', values: 1x40}
      - {series: 'worldtree_unreachable_domains', values: 0x40}
      - {series: 'worldtree_problems', values: 0x40}
      - {series: 'worldtree_handovers', values: 0x40}
      - {series: 'worldtree_site_in_touch{site="s", domain="d"}', values: 1x40}
      - {series: 'worldtree_web_requests_total{site="s", status="200"}', values: 0+100x40}
      - {series: 'worldtree_web_requests_total{site="s", status="502"}', values: 0+5x40}
    promql_expr_test:
      - expr: count(ALERTS{alertstate="firing"}) or vector(0)
        eval_time: 35m
        exp_samples: [{value: 0}]
  - interval: 1m
    input_series:
      - {series: 'up{job="worldtree", instance="a"}', values: 0x40}
      - {series: 'worldtree_host_up{host="b"}', values: 0x40}
      - {series: 'worldtree_ready{instance="a"}', values: 0x40}
      - {series: 'worldtree_unreachable_domains', values: 1x40}
      - {series: 'worldtree_problems', values: 1x40}
      - {series: 'worldtree_handovers', values: 1x40}
      - {series: 'worldtree_site_in_touch{site="s", domain="d"}', values: 0x40}
      - {series: 'worldtree_web_requests_total{site="s", status="200"}', values: 0+100x40}
      - {series: 'worldtree_web_requests_total{site="s", status="502"}', values: 0+6x40}
    promql_expr_test:
      - expr: count(ALERTS{alertstate="firing"}) or vector(0)
        eval_time: 35m
        exp_samples: [{value: 8}]
