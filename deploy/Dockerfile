# After "npm ci": docker build -f deploy/Dockerfile -t underpass dist
# It starts only when it is told who may use it: docker run -p 3128:3128 underpass --allow-client 172.16.0.0/12
FROM node:24-slim
COPY underpass.js /opt/underpass.mjs
USER node
EXPOSE 3128
ENTRYPOINT ["node", "/opt/underpass.mjs", "--listen", "0.0.0.0:3128"]
