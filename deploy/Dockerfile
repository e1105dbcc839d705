# After "npm ci": docker build -f deploy/Dockerfile -t underpass dist
# It starts only when it is told who may use it. Clients from outside may arrive from the bridge's own address, so
# publish it on loopback, or require a login:
#   docker run -p 127.0.0.1:3128:3128 underpass --allow-client 172.16.0.0/12
FROM node:24-slim
COPY underpass.js /opt/underpass.mjs
USER node
EXPOSE 3128
# "docker stop" kills after 10 s, and the records of open tunnels must be written by then.
ENV UNDERPASS_LISTEN=0.0.0.0:3128 UNDERPASS_GRACE=8s
ENTRYPOINT ["node", "/opt/underpass.mjs"]
