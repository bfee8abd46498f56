# Prometheus alert rules for Ringside. They expect the scrape job to be named "ringside".
groups:
  - name: ringside
    rules:
      - alert: RingsideDown
        expr: up{job="ringside"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      - alert: RingsideLeftDraining
        expr: ringside_ready == 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has been draining for an hour; `ringside resume` ends it."

      - alert: RingsideServerErrors
        expr: |
          sum without (class) (rate(ringside_responses_total{class="5xx"}[5m]))
            / (sum without (class) (rate(ringside_responses_total[5m])) > 1) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 5% of the responses of zone {{ $labels.zone }} are 5xx."

      - alert: RingsideHitRatioLow
        expr: |
          sum without (outcome) (rate(ringside_requests_total{outcome=~"hit|stale|revalidated"}[15m]))
            / (sum without (outcome) (rate(ringside_requests_total{outcome!="local"}[15m])) > 10) < 0.5
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Zone {{ $labels.zone }} hits under half of the time; `ringside explain URL` says why."

      - alert: RingsideSlowResponses
        expr: histogram_quantile(0.9, rate(ringside_response_latency_seconds_bucket[5m])) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A tenth of the responses of zone {{ $labels.zone }} take over a second to start."

      - alert: RingsideOriginDown
        expr: ringside_origin_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Origin {{ $labels.origin }} of zone {{ $labels.zone }} keeps failing."

      - alert: RingsideZoneWithoutOrigin
        expr: max without (origin) (ringside_origin_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Every origin of zone {{ $labels.zone }} is down."

      - alert: RingsideDiskOut
        expr: ringside_disk_up == 0
        labels: {severity: critical}
        annotations:
          summary: "Disk {{ $labels.disk }} is out of service; replace it, or `ringside readmit` it."

      - alert: RingsideDiskErrors
        expr: |
          increase(ringside_disk_errors_total[1h])
            + increase(ringside_disk_checksum_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Disk {{ $labels.disk }} fails requests or returns damaged records."

      - alert: RingsideDiskTooSlow
        expr: |
          rate(ringside_disk_busy_writes_total[5m]) + rate(ringside_disk_busy_reads_total[5m]) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Disk {{ $labels.disk }} cannot keep up, so the origin is asked instead."

      - alert: RingsideIndexFull
        expr: rate(ringside_disk_index_evictions_total[15m]) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The index of {{ $labels.disk }} fills before the disk; lower average_object_size."

      - alert: RingsidePurgesFailing
        expr: increase(ringside_purge_failures_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot record purges; look at its log."

      - alert: RingsidePurgesUnknown
        expr: ringside_purge_standing{standing="current"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is cut off from etcd or its parent; `ringside status` says why."

      - alert: RingsideReloadFailed
        expr: increase(ringside_reloads_total{result="failed"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused a configuration; `ringside check` says why."

      - alert: RingsideCertificateExpiring
        expr: (ringside_tls_certificate_expiry_timestamp_seconds > 0) - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "A certificate of {{ $labels.instance }} expires within 14 days."

      - alert: RingsideDescriptorsLow
        expr: process_open_fds{job="ringside"} / process_max_fds > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is close to its limit of descriptors."

      - alert: RingsideAccessLogDropping
        expr: rate(ringside_access_log_lines_total{result="dropped"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The access log of {{ $labels.instance }} cannot keep up, and loses lines."

      - alert: RingsideRouteWithdrawn
        expr: ringside_route_state{state="withdrawn"} == 1 and ignoring (state) ringside_ready == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} attracts no traffic; `ringside status` says why."

      - alert: RingsideRouteFlapping
        expr: increase(ringside_route_withdrawals_total[30m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps losing its route to faults."

      - alert: RingsideBgpSessionDown
        expr: ringside_bgp_session_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no BGP session with {{ $labels.neighbor }}; `ringside status` says more."

      - alert: RingsideBfdSessionDown
        expr: ringside_bfd_session_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no BFD session with {{ $labels.neighbor }}, which would be slow to notice its death."

      - alert: RingsideMembersDiffer
        expr: ringside_cluster_differences > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The members that {{ $labels.instance }} knows are set up differently; `ringside cluster` says how."

      - alert: RingsideClusterCertificateExpiring
        expr: (ringside_cluster_certificate_expiry_timestamp_seconds > 0) - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "A cluster certificate of {{ $labels.instance }} expires within 30 days."

      - alert: RingsideOutOfCluster
        expr: ringside_cluster_joined == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not a member of its cluster; `ringside status` says why."

      - alert: RingsideLeaseFlapping
        expr: increase(ringside_cluster_registrations_total[30m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps losing its lease in etcd, and its slots with it."

      - alert: RingsidePeerOff
        expr: ringside_peer_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $labels.peer }}, which is still a member."

      - alert: RingsideZonesStale
        expr: ringside_cluster_zones_stale == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot apply the published zones; `ringside status` says why."
