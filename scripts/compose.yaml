# A search server for trying things out, on loopback: docker compose -f scripts/compose.yaml up elasticsearch
# Untested. scripts/services does the same without Docker, and is what the tests use.
services:
  elasticsearch:
    image: elasticsearch:8.19.0
    ports: ["127.0.0.1:9200:9200"]
    environment:
      discovery.type: single-node
      xpack.security.enabled: "false"
      ES_JAVA_OPTS: -Xms2g -Xmx2g
  opensearch:
    image: opensearchproject/opensearch:2
    profiles: [opensearch]
    ports: ["127.0.0.1:9200:9200"]
    environment:
      discovery.type: single-node
      DISABLE_SECURITY_PLUGIN: "true"
      DISABLE_INSTALL_DEMO_CONFIG: "true"
      OPENSEARCH_JAVA_OPTS: -Xms2g -Xmx2g
