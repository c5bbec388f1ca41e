groups:
  - name: bierd
    rules:
      - alert: BierHasProblems
        expr: bier_problems > 0 or bier_reload_failed == 1
        for: 5m
        annotations:
          summary: "Run `bierctl status` on {{ $labels.instance }}."
      - alert: BierNoController
        expr: max by (instance) (bierd_pce_up) == 0
        for: 1m
        annotations:
          summary: "{{ $labels.instance }} has no usable PCE. Channels flow on, but none can start."
      - alert: BierAdjacencyDown
        expr: bierd_adjacency_up == 0
        for: 1m
        annotations:
          summary: "Bit {{ $labels.bit }} of {{ $labels.instance }}, to {{ $labels.to }}, is down."
      - alert: BierRedundancyLost
        expr: bierd_merged_streams_degraded > 0 or bierd_adjacency_diverted == 1
        for: 2m
        annotations:
          summary: "One more failure may cost {{ $labels.instance }} packets. Run `bierctl status` there."
      - alert: BierLosingPackets
        # The causes left out occur in a healthy domain.
        expr: rate(bierd_drops_total{cause!~"no-flow|no-receiver|other-ingress|source-on-link"}[1m]) > 0
        for: 1m
        annotations:
          summary: "{{ $labels.instance }} drops packets as {{ $labels.cause }}."
      - alert: BierMembersAtRisk
        expr: bierd_querier_missing == 1 or bierd_bridge_snooping == 0
        annotations:
          summary: "{{ $labels.interface }} on {{ $labels.instance }} has no querier, or has stopped snooping."
      - alert: BierReceiversUnserved
        expr: bier_pce_flows_without_ingress + bier_pce_egresses_unreached + bier_pce_trees_stuck > 0
        for: 1m
        annotations:
          summary: "Some joins are not served. Run `bierctl status` on {{ $labels.instance }}."
      - alert: BierChannelSilent
        expr: bier_pce_channel_silent == 1 or bierd_channel_silent == 1
        annotations:
          summary: "{{ $labels.channel }} has members, and {{ $labels.instance }} gets none of it."
      - alert: BierChannelDark
        expr: bier_pce_channel_dark_egresses > 0
        annotations:
          summary: "{{ $labels.channel }} enters the domain, and does not get to every egress. Run `bierctl why` on it."
      - alert: BierChannelLosesPackets
        expr: increase(bier_pce_channel_lost_packets_total[1m]) > 0
        annotations:
          summary: "{{ $labels.router }} misses RTP packets of {{ $labels.channel }}."
