# The image's settings. Mount your own over /etc/radar-pipeline/settings.yaml.
#
# In a container the sockets must listen beyond loopback. Publish their ports to the host's loopback only, as
# compose.yaml does, or set up CURVE. The image's health check needs metrics.port to stay as it is.

input:
  endpoint: tcp://0.0.0.0:5555
output:
  endpoint: tcp://0.0.0.0:5556
metrics:
  host: 0.0.0.0
  port: 9555
