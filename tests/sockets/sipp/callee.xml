<?xml version="1.0" encoding="UTF-8"?>
<!-- Bob's side of caller.xml. It checks each priority and indicator. -->
<scenario name="callee">
  <recv request="INVITE"><action>
    <ereg search_in="msg" regexp="Resource-Priority: test.9" check_it="true" assign_to="found"/>
    <ereg search_in="msg" regexp="emergency-ind>true" check_it="true" assign_to="found"/>
    <ereg search_in="msg" regexp="m=message 1000" check_it="true" assign_to="found"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=[call_number]
    [last_Call-ID:]
    [last_CSeq:]
    Contact: <sip:bob@[local_ip]:[local_port]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 127.0.0.1
    s=-
    c=IN IP4 127.0.0.1
    t=0 0
    m=message 2000 TCP/MSRP *
  ]]></send>
  <recv request="ACK"/>
  <recv request="INVITE"><action>
    <ereg search_in="msg" regexp="Resource-Priority: test.1" check_it="true" assign_to="found"/>
    <ereg search_in="msg" regexp="emergency-ind>false" check_it="true" assign_to="found"/>
    <ereg search_in="msg" regexp="m=message 1000" check_it="true" assign_to="found"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Contact: <sip:bob@[local_ip]:[local_port]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 127.0.0.1
    s=-
    c=IN IP4 127.0.0.1
    t=0 0
    m=message 2000 TCP/MSRP *
  ]]></send>
  <recv request="ACK"/>
  <recv request="INVITE"><action>
    <ereg search_in="msg" regexp="Resource-Priority: test.9" check_it="true" assign_to="found"/>
    <ereg search_in="msg" regexp="emergency-ind>true" check_it="true" assign_to="found"/>
    <ereg search_in="msg" regexp="m=message 1000" check_it="true" assign_to="found"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Contact: <sip:bob@[local_ip]:[local_port]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 127.0.0.1
    s=-
    c=IN IP4 127.0.0.1
    t=0 0
    m=message 2000 TCP/MSRP *
  ]]></send>
  <recv request="ACK"/>
  <recv request="BYE"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <Reference variables="found"/>
</scenario>
