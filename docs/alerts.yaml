# Alert rules for Prometheus. installing.md says how to use them.
groups:
  - name: worldtree
    rules:
      - alert: WorldtreeNotScraped
        expr: up{job="worldtree"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} gives no metrics."}
      - alert: WorldtreeHostDown
        expr: min by (host) (worldtree_host_up) == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Another host sees {{ $labels.host }} as down."}
      - alert: WorldtreeNotReady
        expr: worldtree_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not serve. Its disk may be full."}
      - alert: WorldtreeDomainUnreachable
        expr: max(worldtree_unreachable_domains) > 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Some domains have too few hosts up. `worldtree status` names them."}
      - alert: WorldtreeProblems
        expr: max(worldtree_problems) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "`worldtree status` lists a problem, such as a broken link or a certificate near its end."}
      - alert: WorldtreeHandoverStuck
        expr: max(worldtree_handovers) > 0
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "A leaf is not yet where the topology puts it."}
      - alert: WorldtreeSiteErrors
        expr: sum by (site) (rate(worldtree_web_requests_total{status=~"5.."}[5m])) / sum by (site) (rate(worldtree_web_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.site }} fails more than 5% of its requests."}
      - alert: WorldtreeSiteWithoutPrimary
        expr: worldtree_site_in_touch == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "The server of {{ $labels.site }} in {{ $labels.domain }} has no primary."}
