# A bank of three branches: the pod session-bank-2 is branch 2. See docs/deployment.md.

apiVersion: v1
kind: Service
metadata:
  name: session-bank
spec:
  # Customers and peers call a particular branch, so each pod has a name and nothing is balanced.
  clusterIP: None
  # A branch that is not ready can still say why.
  publishNotReadyAddresses: true
  selector:
    app: session-bank
  ports:
    - name: grpc
      port: 5001
    - name: metrics
      port: 9464
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: session-bank
spec:
  # A write needs two copies, and so two branches.
  maxUnavailable: 1
  selector:
    matchLabels:
      app: session-bank
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: session-bank
spec:
  serviceName: session-bank
  # As many as bank.json has branches. Scaling does not change a bank's membership.
  replicas: 3
  ordinals:
    start: 1
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app: session-bank
  template:
    metadata:
      labels:
        app: session-bank
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app: session-bank
      containers:
        - name: branch
          # Your own image, with `branch` on its PATH.
          image: session-bank:latest
          imagePullPolicy: IfNotPresent
          command: [branch, --copies, "2", --delay, "0", --on-behind, pull, --quiet]
          env:
            - name: SESSION_BANK_ID
              valueFrom:
                fieldRef:
                  fieldPath: metadata.labels['apps.kubernetes.io/pod-index']
            - name: SESSION_BANK_FILE
              value: /etc/session-bank/bank.json
            - name: SESSION_BANK_TLS
              value: /etc/session-bank
            - name: SESSION_BANK_DATA_DIR
              value: /var/lib/session-bank/data
            - name: SESSION_BANK_LISTEN
              value: 0.0.0.0:5001
            - name: SESSION_BANK_METRICS
              value: 0.0.0.0:9464
            - name: SESSION_BANK_LOG_FORMAT
              value: json
          ports:
            - name: grpc
              containerPort: 5001
            - name: metrics
              containerPort: 9464
          livenessProbe:
            httpGet:
              path: /livez
              port: metrics
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet:
              path: /readyz
              port: metrics
            # A new pod serves at once, but DNS caches give its old address for up to 30 s. Until
            # they are over, neither a rollout nor a drain may take the next pod.
            initialDelaySeconds: 45
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            requests:
              cpu: 250m
              memory: 256Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: data
              mountPath: /var/lib/session-bank
            # Each pod sees one folder of the secret, and so only its own key.
            - name: files
              mountPath: /etc/session-bank
              subPathExpr: $(SESSION_BANK_ID)
              readOnly: true
      volumes:
        - name: files
          secret:
            secretName: session-bank
            defaultMode: 0440
            items:
              - { key: bank.json, path: 1/bank.json }
              - { key: ca.pem, path: 1/ca.pem }
              - { key: branch-1.pem, path: 1/branch-1.pem }
              - { key: branch-1.key, path: 1/branch-1.key }
              - { key: bank.json, path: 2/bank.json }
              - { key: ca.pem, path: 2/ca.pem }
              - { key: branch-2.pem, path: 2/branch-2.pem }
              - { key: branch-2.key, path: 2/branch-2.key }
              - { key: bank.json, path: 3/bank.json }
              - { key: ca.pem, path: 3/ca.pem }
              - { key: branch-3.pem, path: 3/branch-3.pem }
              - { key: branch-3.key, path: 3/branch-3.key }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 10Gi
