<?xml version="1.0" encoding="UTF-8"?>
<!-- Alice raises an alert, or with the key stands set to false cancels it. -->
<scenario name="alert">
  <send retrans="500"><![CDATA[
    MESSAGE sip:mcdata-pf@mc.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:alice@ims.mc.example>;tag=[call_number]
    To: <sip:mcdata-pf@mc.example>
    Call-ID: [call_id]
    CSeq: 1 MESSAGE
    P-Asserted-Identity: <sip:alice@ims.mc.example>
    Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcdata";require;explicit
    Content-Type: application/vnd.3gpp.mcdata-info+xml
    Content-Length: [len]

    <mcdatainfo xmlns="urn:3gpp:ns:mcdataInfo:1.0"><mcdata-Params>
    <mcdata-request-uri><mcdataURI>sip:fire@mc.example</mcdataURI></mcdata-request-uri>
    <alert-ind><mcdataBoolean>[stands]</mcdataBoolean></alert-ind>
    </mcdata-Params></mcdatainfo>
  ]]></send>
  <recv response="200"/>
</scenario>
