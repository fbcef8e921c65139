<?xml version="1.0" encoding="UTF-8"?>
<mcdata-user-profile xmlns="urn:3gpp:ns:mcdata:user-profile:1.0" xmlns:cp="urn:ietf:params:xml:ns:common-policy" XUI-URI="sip:carol@mc.example" user-profile-index="1">
  <Status>true</Status>
  <Common index="0">
    <MCDataUserID>
      <uri-entry>sip:carol@mc.example</uri-entry>
    </MCDataUserID>
    <MissionCriticalOrganization>Ambulance Service</MissionCriticalOrganization>
    <One-to-One-Communication>
      <anyExt>
        <EmergencyCall>
          <MCDataGroupInitiation>
            <entry entry-info="UseCurrentlySelectedGroup">
              <uri-entry>sip:carol@mc.example</uri-entry>
            </entry>
          </MCDataGroupInitiation>
          <MCDataPrivateRecipient>
            <entry entry-info="LocallyDetermined">
              <uri-entry>sip:carol@mc.example</uri-entry>
            </entry>
            <ProSeUserID-entry>
              <User-Info-ID>000000000000</User-Info-ID>
            </ProSeUserID-entry>
          </MCDataPrivateRecipient>
        </EmergencyCall>
      </anyExt>
    </One-to-One-Communication>
    <anyExt>
      <MCData-group-call>
        <EmergencyCall>
          <MCDataGroupInitiation>
            <entry entry-info="UseCurrentlySelectedGroup">
              <uri-entry>sip:carol@mc.example</uri-entry>
            </entry>
          </MCDataGroupInitiation>
          <MCDataPrivateRecipient>
            <entry entry-info="LocallyDetermined">
              <uri-entry>sip:carol@mc.example</uri-entry>
            </entry>
            <ProSeUserID-entry>
              <User-Info-ID>000000000000</User-Info-ID>
            </ProSeUserID-entry>
          </MCDataPrivateRecipient>
        </EmergencyCall>
        <ImminentPerilCall>
          <MCDataGroupInitiation>
            <entry entry-info="UseCurrentlySelectedGroup">
              <uri-entry>sip:carol@mc.example</uri-entry>
            </entry>
          </MCDataGroupInitiation>
        </ImminentPerilCall>
        <EmergencyAlert>
          <entry entry-info="UseCurrentlySelectedGroup">
            <uri-entry>sip:carol@mc.example</uri-entry>
          </entry>
        </EmergencyAlert>
      </MCData-group-call>
    </anyExt>
  </Common>
  <OnNetwork index="0">
    <One-To-One-EmergencyAlert>
      <entry entry-info="LocallyDetermined">
        <uri-entry>sip:carol@mc.example</uri-entry>
      </entry>
    </One-To-One-EmergencyAlert>
  </OnNetwork>
  <cp:ruleset>
    <cp:rule id="user">
      <cp:actions>
        <allow-activate-emergency-alert>true</allow-activate-emergency-alert>
        <allow-cancel-emergency-alert>true</allow-cancel-emergency-alert>
        <allow-cancel-emergency-alert-any-user>false</allow-cancel-emergency-alert-any-user>
        <anyExt>
          <allow-emergency-group-call>true</allow-emergency-group-call>
          <allow-emergency-private-call>true</allow-emergency-private-call>
          <allow-cancel-private-emergency-call>true</allow-cancel-private-emergency-call>
          <allow-imminent-peril-call>true</allow-imminent-peril-call>
          <allow-activate-adhoc-group-emergency-alert>true</allow-activate-adhoc-group-emergency-alert>
          <allow-cancel-adhoc-group-emergency-alert>true</allow-cancel-adhoc-group-emergency-alert>
          <allow-to-setup-data-comn-using-emergency-alert-adhoc-group>true</allow-to-setup-data-comn-using-emergency-alert-adhoc-group>
        </anyExt>
      </cp:actions>
    </cp:rule>
  </cp:ruleset>
</mcdata-user-profile>
