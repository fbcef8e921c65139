<?xml version="1.0" encoding="UTF-8"?>
<!-- mcx reads only the resource priorities. The rest is here because the schema requires it. -->
<service-configuration-info xmlns="urn:3gpp:ns:mcdataServiceConfig:1.0">
  <service-configuration-params domain="mc.example">
    <on-network>
      <file-availability><default-file-availability>86400</default-file-availability></file-availability>
      <anyExt>
        <emergency-resource-priority>
          <resource-priority-namespace>mcpttp</resource-priority-namespace>
          <resource-priority-priority>15</resource-priority-priority>
        </emergency-resource-priority>
        <imminent-peril-resource-priority>
          <resource-priority-namespace>mcpttp</resource-priority-namespace>
          <resource-priority-priority>8</resource-priority-priority>
        </imminent-peril-resource-priority>
        <normal-resource-priority>
          <resource-priority-namespace>mcpttp</resource-priority-namespace>
          <resource-priority-priority>0</resource-priority-priority>
        </normal-resource-priority>
      </anyExt>
    </on-network>
  </service-configuration-params>
</service-configuration-info>
