name: Release

on:
  push:
    tags: ["v*"]

jobs:
  publish:
    runs-on: ubuntu-latest
    container:
      image: node:24-bookworm
      options: --privileged # the tests of --isolate make namespaces
    permissions:
      contents: read
      id-token: write # npm and JSR both trust the workflow's identity, so there is no token to keep
    steps:
      - uses: actions/checkout@v4
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      # The setting is the runner's own, which a privileged container may change. The image has no sysctl.
      - name: Allow user namespaces
        run: |
          setting=/proc/sys/kernel/apparmor_restrict_unprivileged_userns
          if [ -e "$setting" ]; then echo 0 > "$setting"; fi
      - name: Check that the tag is the version
        run: test "$GITHUB_REF_NAME" = "v$(node -p 'require("./package.json").version')"
      - run: bash .ci/run
      - name: Publish to JSR
        run: npx deno publish
      - name: Publish to npm
        run: |
          npm install --global "npm@^11.5.1"
          npm pkg set repository.type=git "repository.url=git+$GITHUB_SERVER_URL/$GITHUB_REPOSITORY.git"
          npm publish
