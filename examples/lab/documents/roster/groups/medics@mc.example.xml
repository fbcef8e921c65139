<?xml version="1.0" encoding="UTF-8"?>
<group xmlns="urn:oma:xml:poc:list-service" xmlns:cp="urn:ietf:params:xml:ns:common-policy" xmlns:gi="urn:3gpp:ns:mcpttGroupInfo:1.0">
  <list-service uri="sip:medics@mc.example">
    <list>
      <entry uri="sip:bob@mc.example"/>
      <entry uri="sip:carol@mc.example"/>
    </list>
    <cp:ruleset>
      <cp:rule id="members">
        <cp:conditions>
          <is-list-member/>
        </cp:conditions>
        <cp:actions>
          <gi:allow-MCData-emergency-call>true</gi:allow-MCData-emergency-call>
          <gi:allow-MCPTT-emergency-alert>true</gi:allow-MCPTT-emergency-alert>
          <gi:allow-MCPTT-emergency-call>true</gi:allow-MCPTT-emergency-call>
          <gi:allow-imminent-peril-call>true</gi:allow-imminent-peril-call>
          <gi:mcdata-allow-emergency-alert>true</gi:mcdata-allow-emergency-alert>
          <gi:mcvideo-allow-emergency-alert>true</gi:mcvideo-allow-emergency-alert>
          <gi:mcvideo-allow-emergency-call>true</gi:mcvideo-allow-emergency-call>
          <gi:mcvideo-allow-imminent-peril-call>true</gi:mcvideo-allow-imminent-peril-call>
        </cp:actions>
      </cp:rule>
    </cp:ruleset>
  </list-service>
</group>
