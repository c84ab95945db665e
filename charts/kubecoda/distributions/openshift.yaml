# OpenShift 4.17 or later. Install as a cluster administrator, who alone may grant these constraints.
openShift: true
