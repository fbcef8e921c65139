<?xml version="1.0" encoding="UTF-8"?>
<mcptt-user-profile xmlns="urn:3gpp:mcptt:user-profile:1.0" xmlns:cp="urn:ietf:params:xml:ns:common-policy" XUI-URI="sip:alice@mc.example" user-profile-index="1">
  <Status>true</Status>
  <Common index="0">
    <MCPTTUserID>
      <uri-entry>sip:alice@mc.example</uri-entry>
    </MCPTTUserID>
    <MissionCriticalOrganization>City Fire</MissionCriticalOrganization>
    <PrivateCall>
      <PrivateCallList index="0">
        <anyExt/>
      </PrivateCallList>
      <EmergencyCall>
        <MCPTTPrivateRecipient>
          <entry entry-info="LocallyDetermined">
            <uri-entry>sip:alice@mc.example</uri-entry>
          </entry>
          <ProSeUserID-entry>
            <User-Info-ID>000000000000</User-Info-ID>
          </ProSeUserID-entry>
        </MCPTTPrivateRecipient>
      </EmergencyCall>
    </PrivateCall>
    <MCPTT-group-call>
      <EmergencyCall>
        <MCPTTGroupInitiation>
          <entry entry-info="UseCurrentlySelectedGroup">
            <uri-entry>sip:alice@mc.example</uri-entry>
          </entry>
        </MCPTTGroupInitiation>
      </EmergencyCall>
      <ImminentPerilCall>
        <MCPTTGroupInitiation>
          <entry entry-info="UseCurrentlySelectedGroup">
            <uri-entry>sip:alice@mc.example</uri-entry>
          </entry>
        </MCPTTGroupInitiation>
      </ImminentPerilCall>
      <EmergencyAlert>
        <entry entry-info="UseCurrentlySelectedGroup">
          <uri-entry>sip:alice@mc.example</uri-entry>
        </entry>
      </EmergencyAlert>
    </MCPTT-group-call>
  </Common>
  <OnNetwork index="0">
    <PrivateEmergencyAlert>
      <entry entry-info="LocallyDetermined">
        <uri-entry>sip:alice@mc.example</uri-entry>
      </entry>
    </PrivateEmergencyAlert>
    <anyExt>
      <FunctionalAliasList>
        <entry>
          <uri-entry>sip:engine-1@mc.example</uri-entry>
        </entry>
      </FunctionalAliasList>
    </anyExt>
  </OnNetwork>
  <cp:ruleset>
    <cp:rule id="user">
      <cp:actions>
        <allow-activate-emergency-alert>true</allow-activate-emergency-alert>
        <allow-cancel-emergency-alert>true</allow-cancel-emergency-alert>
        <allow-emergency-group-call>true</allow-emergency-group-call>
        <allow-emergency-private-call>true</allow-emergency-private-call>
        <allow-cancel-private-emergency-call>true</allow-cancel-private-emergency-call>
        <allow-imminent-peril-call>true</allow-imminent-peril-call>
        <anyExt>
          <allow-activate-adhoc-group-emergency-alert>true</allow-activate-adhoc-group-emergency-alert>
          <allow-cancel-adhoc-group-emergency-alert>true</allow-cancel-adhoc-group-emergency-alert>
          <allow-to-setup-adhoc-group-call-using-emergency-alert-adhoc-group>true</allow-to-setup-adhoc-group-call-using-emergency-alert-adhoc-group>
          <allow-cancel-emergency-alert-any-user>false</allow-cancel-emergency-alert-any-user>
        </anyExt>
      </cp:actions>
    </cp:rule>
  </cp:ruleset>
</mcptt-user-profile>
