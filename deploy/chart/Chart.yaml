apiVersion: v2
name: culvert
description: Makes a sandbox's loopback proxy mandatory, with eBPF
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.20.0-0"
keywords: [ebpf, egress, sandbox, security]
